_target_: dlearn.ATCDIGing
