# The paper's sample: pasta bought without a coupon, of the ten top-selling brands that are not private labels.
# Put the two files of dunnhumby's "Carbo-Loading" (https://www.dunnhumby.com/source-files/) in data/carbo-loading/.
# This config has been tried only on made-up transactions. The paper does not say how it priced the brands not bought.
purchases:
  path: ../../data/carbo-loading/dh_transactions.csv
  product: upc
  shopper: household
  spend: dollar_sales
  quantity: units
  where: coupon == 0
  keep: [household, store, week]
products:
  path: ../../data/carbo-loading/dh_product_lookup.csv
  brand: brand
  size: product_size
  unit: oz
  where: >-
    commodity == 'pasta'
    and brand != 'Private Label' and brand != 'Private Label Premium' and brand != 'Private Label Value'
brands: 10
prices:
  - [store, week]
  - [geography, week]
  - [week]
  - []
fewest_purchases: 3
output: ../../data/carbo-loading-pasta.parquet
