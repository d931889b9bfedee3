"""A griffe extension that prepares the source's signatures and docstrings for the API reference."""

import re

import griffe

# A docstring describes an argument on a line of its own, as in "ports, modes: what they mean".
ARGUMENTS = re.compile(r"^([a-z_]+(?:, [a-z_]+)*): ", re.MULTILINE)


class PublicFace(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        """List the arguments that a docstring describes, and hide the private ones."""
        if func.docstring:
            func.docstring.value = ARGUMENTS.sub(r"\n- `\1`: ", func.docstring.value)
        public = [one for one in func.parameters if not one.name.startswith("_")]
        func.parameters = griffe.Parameters(*public)

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        """Show no constructor for a class that users receive, and never build."""
        constructor = cls.members.get("__init__")
        if isinstance(constructor, griffe.Function):
            names = [one.name for one in constructor.parameters if one.name != "self"]
            if all(name.startswith("_") for name in names):
                del cls.members["__init__"]
