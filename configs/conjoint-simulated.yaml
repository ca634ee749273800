# Makes the simulated survey of docs/conjoint.md: 300 people see 10 tasks of three headphones and "none of these".
data:
  case: [respondent, task]
  alternative: concept
  choice: chosen
  person: respondent
model:
  alternatives: [1, 2, 3, none]
  outside: none
  intercepts: false
  attributes: [brand, battery, noise_cancelling, price]
  random: [intercept, brand]
  correlated: false
simulate:
  cases: 3000
  cases_per_person: 10
  seed: 1
  columns:
    brand: [Aria, Brio, Coda]
    battery: [20, 30, 40]
    noise_cancelling: bernoulli(0.5)
    price: [79, 99, 129, 159]
  parameters:
    intercept[none]: -0.3
    brand=Brio: 0.3
    brand=Coda: 0.6
    battery: 0.02
    noise_cancelling: 0.75
    price: -0.015
    sd[intercept[none]]: 0.8
    sd[brand=Brio]: 0.4
    sd[brand=Coda]: 0.5
