_target_: dlearn.DGD
