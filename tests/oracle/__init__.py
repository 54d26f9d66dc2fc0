"""An independent check of every estimate and its HC0 standard error, through ssdtr's public calls alone.

`stack` solves stacked estimating equations and differentiates them numerically. `oracle` writes the equations of
docs/methods.md for a list of `steps`, on the weighted `rows` of a plain data frame. `cases` simulates studies.

To check a new ability, draw a case and change both of its sides::

    case = draw_case(0, dwols=True, loss="reached")
    case.stages[0] = replace(case.stages[0], q="Y1 ~ X * A1")  # What ssdtr is told.
    case.steps[0].q = "X * A1"  # What the oracle solves.
    case.check()

A further reviewed column is one more `Reviewed`, in the order in which ssdtr imputes. For anything else, change
the rows or the steps yourself and call ``Oracle(steps, rows).check(fit)``: membership of a population multiplies
`weight`, a new kind of outcome is a column of pseudo-outcomes, and a censored wait is a `Loss` with a known chance.
"""
