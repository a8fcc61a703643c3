_target_: dlearn.Newton
