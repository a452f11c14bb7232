"""Reading sample inputs."""
