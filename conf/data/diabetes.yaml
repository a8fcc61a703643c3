# 442 patients, 10 features, a continuous target. Ships with scikit-learn.
name: diabetes
test_fraction: 0.2  # share of rows held out; 0 trains on every row
standardize: true  # false keeps the features as they are
