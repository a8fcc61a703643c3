_target_: dlearn.DIGing
