"""The manual as a site, with search and the API reference: ``sphinx-build docs build/manual``."""

from pygments.lexers import TextLexer
from sphinx.highlighting import lexers

import station

project = "tem-station"
release = station.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
default_role = "code"
myst_heading_anchors = 3
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_preserve_defaults = True
exclude_patterns = ["**/.ipynb_checkpoints"]
lexers["csv"] = lexers["output"] = TextLexer()

# The notebooks hold no output. Each build runs them, in a folder of their own.
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 300  # s for a cell: the first one to reconstruct compiles the loops
