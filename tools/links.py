"""Usage: python tools/links.py SITE

Fail if a link of the site leads nowhere, or if a page needs the network. Quarto only warns.
"""

import sys
from collections.abc import Iterator
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


class Page(HTMLParser):
    """The anchors of a page, its links, and the files that it loads."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors: set[str] = set()
        self.links: list[str] = []
        self.loaded: list[str] = []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        values = {name: value for name, value in attrs if value}
        if "id" in values:
            self.anchors.add(values["id"])
        if "src" in values:
            self.loaded.append(values["src"])
        if "href" in values:
            (self.loaded if tag == "link" else self.links).append(values["href"])


def faults(site: Path) -> Iterator[str]:
    site = site.resolve()
    pages = {path: Page(path) for path in sorted(site.rglob("*.html"))}
    if not pages:
        yield f"There is no page in {site}."
    for path, page in pages.items():
        name = path.relative_to(site)
        for address in dict.fromkeys([*page.links, *page.loaded]):
            url = urlsplit(address)
            if url.netloc and address in page.loaded:
                yield f"{name} loads {address} from the network."
            if url.scheme or url.netloc:
                continue
            target = (path.parent / unquote(url.path)).resolve() if url.path else path
            if not (target.is_relative_to(site) and target.exists()):
                yield f"{name} links to {address}, which is not on the site."
            elif target in pages and unquote(url.fragment) not in {"", *pages[target].anchors}:
                yield f"{name} links to {address}, and that page has no such heading."


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.exit("\n".join(faults(Path(sys.argv[1]))) or None)
