"""Private. `infer`: rounds that tune a posterior's ladder and moves, and then its evidence."""

from jaxpt.inference._infer import infer

__all__ = ["infer"]
