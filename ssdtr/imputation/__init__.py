"""Cross-fitted predictions of the outcomes, and the support points made from them."""
