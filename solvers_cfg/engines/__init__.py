"""An NLP with its derivatives, and the engines that run IPOPT on one."""
