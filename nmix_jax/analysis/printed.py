"""Results that print as a fit does."""

import abc

from nmix_jax.inference import display


class Printed(abc.ABC):
    """One page, shown as text in a terminal and as HTML in a notebook."""

    @abc.abstractmethod
    def _page(self) -> display.Page: ...

    def __repr__(self) -> str:
        return display.as_text(self._page())

    def _repr_html_(self) -> str:
        return display.as_html(self._page())
