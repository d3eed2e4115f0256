project:
  type: website
  pre-render: ../tools/reference.py
  post-render: ../tools/finish_site.py

format:
  html:
    theme:
      light: [cosmo, styles.scss]
      dark: [darkly, styles.scss]
    respect-user-color-scheme: true
    # tools/finish_site.py copies Jupyter's MathJax to this place, so that no network is needed.
    html-math-method:
      method: mathjax
      url: /mathjax/MathJax.js
    include-in-header:
      text: |
        <script type="text/x-mathjax-config">
          MathJax.Hub.Config({
            config: ["TeX-AMS-MML_HTMLorMML-full.js"],
            "HTML-CSS": {availableFonts: [], preferredFont: null, webFont: "STIX-Web", imageFont: null},
            messageStyle: "none"
          });
        </script>
    highlight-style: github
    code-overflow: wrap
    toc: true
    grid:
      sidebar-width: 280px
      body-width: 960px

# Headings, lists and dashes as Jupyter has them.
from: markdown+gfm_auto_identifiers+lists_without_preceding_blankline-smart-citations
wrap: preserve
filters: [links.lua]

website:
  page-navigation: true
  search: true
  sidebar:
    style: floating
    collapse-level: 2

metadata-files: [nbdev.yml, sidebar.yml]
