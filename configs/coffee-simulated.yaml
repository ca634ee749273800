# Makes the simulated purchases of docs/tutorial.md. Shoppers see Roma and Milano as close substitutes.
data:
  choice: brand
model:
  alternatives: [House, Roma, Milano]
  attributes:
    log_price: log(price_{alt})
  characteristics: [member]
simulate:
  cases: 3000
  seed: 1
  columns:
    price_House: uniform(3, 5)
    price_Roma: uniform(4.5, 7.5)
    price_Milano: uniform(4.5, 7.5)
    member: bernoulli(0.3)
  parameters:
    log_price: -2
    intercept[Roma]: 0.8
    intercept[Milano]: 0.7
    member[Roma]: 0.4
    member[Milano]: 0
    sigma[Roma,Milano]: 0.8
