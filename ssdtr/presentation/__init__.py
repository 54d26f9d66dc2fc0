"""What a fit offers for a paper: Table 1, the methods paragraph and plots of the effects."""
