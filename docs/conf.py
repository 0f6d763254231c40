"""Sphinx's settings. `make site` builds the manual, and fails on a link that leads nowhere."""

project = html_title = "Steadyloop"
extensions = ["myst_parser"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 4
nitpicky = True
