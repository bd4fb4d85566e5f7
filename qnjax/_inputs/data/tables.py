"""Tables with named columns: the frames of pandas and its kin, and NumPy's structured arrays."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from qnjax._host import namespace


@jax.tree_util.register_pytree_with_keys_class
class Columns(dict):
    """A table that JAX can trace. It reads as a frame does: x["t"], x.t and x[["t", "u"]]."""

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list):
            columns = [self[one] for one in name]
            return namespace(columns).stack(columns, axis=-1)
        return super().__getitem__(name)

    def __missing__(self, name: Any) -> Any:
        raise KeyError(f"The table has no column {name!r}. It has {list(self.keys())}.")

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The table has no column {name!r}. It has {list(self.keys())}.")
        return self[name]

    def __len__(self) -> int:
        """The number of rows."""
        return len(next(iter(self.values()), ()))

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        return [(jax.tree_util.DictKey(k), v) for k, v in self.items()], tuple(self.keys())

    @classmethod
    def tree_unflatten(cls, names: tuple, columns: Iterable[Any]) -> "Columns":
        return cls(zip(names, columns, strict=True))


def _fields(value: Any) -> Any:
    return value.dtype.names if isinstance(value, np.ndarray) else None


def is_table(value: Any) -> bool:
    return bool(_fields(value)) or hasattr(type(value), "columns") and hasattr(value, "__array__")


def columns(table: Any) -> Columns:
    """The columns as the table holds them."""
    return Columns({name: table[name] for name in _fields(table) or table.columns})
