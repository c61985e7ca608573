"""What families, components and approximations share: they are immutable, and print as written."""

from __future__ import annotations

from dataclasses import dataclass, fields


@dataclass(frozen=True, repr=False)
class Declaration:
    """A frozen dataclass whose repr leaves out the arguments at their defaults."""

    @property
    def is_users_own(self) -> bool:
        """Whether its class is from outside the package, so that no test here has covered it."""
        return not type(self).__module__.startswith("xlgm.")

    def __repr__(self) -> str:
        arguments = []
        for field in sorted(fields(self), key=lambda field: bool(field.kw_only)):
            value = getattr(self, field.name)
            if value is field.default or (isinstance(value, str | int | float) and value == field.default):
                continue
            text = f"{value:.6g}" if isinstance(value, float) else repr(value)
            arguments.append(f"{field.name}={text if len(text) < 200 else '...'}")
        return f"{type(self).__name__}({', '.join(arguments)})"
