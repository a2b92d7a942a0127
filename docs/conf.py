"""Sphinx settings. The examples are run by tests/test_docs.py."""

import qr_wy_diff

project = "qr_wy_diff"
release = qr_wy_diff.__version__
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    # Ships MathJax with the pages, so that they need no network.
    "sphinx-mathjax-offline",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
# Quoted words are mostly strings to pass, such as a mode.
smartquotes = False
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_mock_imports = [
    "jax",
    "torch",
    "qr_wy_diff._backends.jax",
    "qr_wy_diff._backends.torch",
]
numpydoc_show_class_members = False
plot_formats = [("png", 110)]
plot_html_show_formats = False
plot_html_show_source_link = False
html_theme = "furo"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_title = f"{project} {release}"
html_show_copyright = False
