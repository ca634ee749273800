# Makes the simulated panel of docs/tutorial.md: 400 households, each with its own taste for the brands and for saving.
data:
  choice: brand
  person: household
model:
  alternatives: [House, Roma, Milano]
  attributes:
    log_price: log(price_{alt})
  random: [intercept, log_price]
simulate:
  cases: 3200
  cases_per_person: 8
  seed: 1
  columns:
    price_House: uniform(3, 5)
    price_Roma: uniform(4.5, 7.5)
    price_Milano: uniform(4.5, 7.5)
  parameters:
    log_price: -2.5
    intercept[Roma]: 1.0
    intercept[Milano]: 0.8
    sd[log_price]: 1.0
    sd[intercept[Roma]]: 1.2
    sd[intercept[Milano]]: 1.0
    cor[intercept[Roma],intercept[Milano]]: 0.5
