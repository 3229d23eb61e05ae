"""The derivatives of a recursion's predictors, and the matrices made of them."""
