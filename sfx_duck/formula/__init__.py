"""Formula text to terms, and terms to SQL. Nothing here runs Python from a formula.

The words are R's. In `y ~ d * log(x)` the *terms* are `d`, `log(x)` and `d:log(x)`. Each term is a
product of *factors*, which may be numeric or categorical.

The modules, in the order in which a formula passes through them:

    syntax      text to a tree (`stata` words the error if the text is Stata's syntax)
    terms       the tree to a list of terms (`functions` checks the calls in them)
    bases       the columns of a numeric factor, such as a spline
    factors     the levels of a categorical factor
    coding      terms to design columns
    calculus    the derivative of a tree
    compile     a tree to SQL
    layout      the finished recipe for the design matrices
"""
