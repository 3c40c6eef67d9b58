"""Sphinx's settings. Build the site with: sphinx-build -W docs build/site"""

from importlib.metadata import version as installed

from docutils import nodes
from sphinx import addnodes

project = html_title = "pypsa_hcng"
author = "The pypsa_hcng contributors"
copyright = f"2026, {author}"
release = installed("pypsa-hcng")

# MathJax is copied into the site, so that neither the build nor a reader needs the internet.
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_copy_source = False
smartquotes = False  # quoted words are mostly Python strings
default_role = "code"
autodoc_typehints = "none"
napoleon_use_rtype = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

#: What stands before a class and its members in place of the internal module.
PREFIXES = {"HcngAccessor": "n.hcng.", "Plots": "n.hcng.plot."}
PREFIXES |= dict.fromkeys(("Check", "Gas", "Hook", "LowerBound", "Report"), "")


def _name_as_users_do(app, doctree):
    for signature in doctree.findall(addnodes.desc_signature):
        owner = signature.get("class") or signature.get("fullname")
        if owner in PREFIXES:
            for prefix in signature.findall(addnodes.desc_addname):
                prefix[:] = [nodes.Text(PREFIXES[owner])]


def setup(app):
    app.connect("doctree-read", _name_as_users_do)
