"""Do the outcomes themselves show that the effect differs, even if the formula is wrong?

The fitted effects spread whenever `var`'s interactions have something to pick up: a curved
baseline, a wrong link, or each trait's own trend in a panel. So this test starts from the other
end. It fits one effect for all, beside a baseline that can bend, and asks whether the residuals
still go with `var` times anything.

`regressors.py` lays out that regression, `scores.py` runs it, and `questions.py` chooses its tests.
Where effects are relative, the one effect for all is a ratio, which `constant_ratio.py` fits.
"""
