"""Pretrained networks that say what is in a picture. Nothing here runs unless the user names one."""
