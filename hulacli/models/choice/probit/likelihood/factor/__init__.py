"""Choice probabilities for factor and independent covariances, in time linear in the alternatives.

Given the factors and the chosen utility, the rivals are independent. So a probability is the mean of
prod_k Phi(c_k + a_k . x) over a standard normal x, which has one dimension more than there are factors.
"""
