"""The scikit-learn face.

In: a table, and settings. Out: a fitted model, as `fitted.Fitted` shows it to other layers.
"""
