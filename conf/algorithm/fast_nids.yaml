_target_: dlearn.FastNIDS
