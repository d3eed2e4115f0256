-- Links are written to work in JupyterLab, from the notebook's own folder. README.md lies one
-- folder above the notebooks and the site is a copy of them, so some links have to be moved.

local function in_readme(link)
  local from_root = link.target:match("^%.%./(.*)") or "nbs/" .. link.target
  if from_root:match("^_docs/") then -- which a fresh clone does not have, so it is only named
    return link.content .. { pandoc.Str(" ("), pandoc.Code(from_root), pandoc.Str(")") }
  end
  link.target = from_root
  return link
end

local function on_site(link)
  link.target = link.target
    :gsub("^nbs/", "") -- in CONTRIBUTING.md
    :gsub("^[./]*_docs/", "/")
    :gsub("^[./]*CONTRIBUTING%.md", "/contributing.qmd")
  return link
end

function Link(link)
  if link.target:match("^%a+:") or link.target:match("^#") then
    return link
  end
  return quarto.doc.is_format("gfm") and in_readme(link) or on_site(link)
end

-- On GitHub a figure needs a plain alt, and no fixed height, so that it shrinks with the page.
function Image(image)
  if quarto.doc.is_format("gfm") then
    image.attributes.alt = image.attributes["fig-alt"]
    image.attributes["fig-alt"] = nil
    image.attributes.height = nil
  end
  return image
end
