"""The shrunk rule: treatment effects that borrow from those on the surrogates, as far as the charts agree."""
