"""The multinomial logit, plain and nested."""
