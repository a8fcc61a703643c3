_target_: dlearn.EXTRA
