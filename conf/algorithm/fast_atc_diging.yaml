_target_: dlearn.FastATCDIGing
