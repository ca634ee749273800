import pytest

from hulacli.datasets.sizes import read_size

OUNCES = {
    "16 OZ": 16,
    "16oz.": 16,
    "26    OUNCE": 26,
    "1 LB": 16,
    "2 LBS": 32,
    "P   1 LB": 16,
    ".5 OZ": 0.5,
    "6 LB 11 OZ": 107,
    "10 3/4 OZ": 10.75,
    "1/2 LB": 8,
    "12 PK/12 OZ": 144,
    "6 PK 12 OZ": 72,
    "4 x 2.5 oz": 10,
    "10/6.75 OZ": 67.5,
    "2/12 OZ": 24,
    "4.3 OZ/4 PK": 17.2,
    "45 OZ PET": 45,
    "12.00Z": 12,
    "453.59237 G": 16,
}


@pytest.mark.parametrize(
    ("text", "unit", "amount"),
    [(text, "oz", amount) for text, amount in OUNCES.items()]
    + [("GAL", "fl oz", 128), ("12 FL. OZ", "fl oz", 12), ("1,5 L", "ml", 1500), ("1 DZ", "count", 12)],
)
def test_sizes_are_read(text, unit, amount):
    assert read_size(text, unit) == pytest.approx(amount)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "11.6",
        "KH# 2793",
        "0 OZ",
        "12 FL OZ",
        "2 L",
        "14-18 OZ",
        "3/4 OZ",
        "160Z",
        "16 OZ/24 CT",
        "1,000 G",
        "8 OZ 2 OZ",
    ],
)
def test_what_is_not_clearly_a_weight_is_not_guessed(text):
    assert read_size(text, "oz") is None
