# 569 tumours, 30 features, two classes. Ships with scikit-learn.
name: breast_cancer
test_fraction: 0.2  # share of rows held out; 0 trains on every row
standardize: true  # false keeps the features as they are
