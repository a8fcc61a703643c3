# 1,797 handwritten digits, 64 features, ten classes. Ships with scikit-learn.
name: digits
test_fraction: 0.2  # share of rows held out; 0 trains on every row
standardize: true  # false keeps the features as they are
