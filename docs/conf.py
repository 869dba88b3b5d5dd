"""Sphinx settings. Build with: sphinx-build -W docs docs/_build/html"""

import doctest

import weakid

project, version, author = "weakid", weakid.__version__, "The weakid developers"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "numpydoc"]
exclude_patterns = ["_build"]
html_theme = "alabaster"
html_show_copyright = False
html_theme_options = {"page_width": "1100px", "body_max_width": "none"}
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
doctest_global_setup = "import os; os.environ['MPLBACKEND'] = 'Agg'"
