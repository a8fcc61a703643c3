_target_: dlearn.NIDS
