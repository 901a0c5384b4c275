"""What this machine and its batch system allow: cores, memory and disks."""
