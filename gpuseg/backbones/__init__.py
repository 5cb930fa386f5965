"""Pretrained networks that describe a picture's content. Nothing here runs unless the user names one."""
