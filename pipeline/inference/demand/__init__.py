"""When riders came to their stops, and which riders a plan learns from and is scored on."""
