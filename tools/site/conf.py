"""Sphinx's settings, for tools/build_docs.py."""

project = html_title = "Metric Flow Matching"
extensions = ["myst_nb", "sphinx.ext.mathjax", "sphinx-mathjax-offline"]
exclude_patterns = ["_files"]

myst_enable_extensions = ["amsmath", "attrs_block", "dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4
smartquotes = False  # it would turn an option's two hyphens into a dash
nb_execution_mode = "off"
nb_render_markdown_format = "myst"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = html_show_sphinx = False
