"""What this machine and its batch system allow: cores, memory, disks and priority."""
