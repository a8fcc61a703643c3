_target_: dlearn.PushDIGing
