"""The results object of a fit, which joins the other rooms."""
