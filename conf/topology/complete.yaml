# Everyone is linked to everyone.
name: complete
