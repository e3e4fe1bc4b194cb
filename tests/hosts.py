"""Hosts on a network of their own, as Linux's namespaces. Each has a folder that only it sees."""

import os
import shutil
import subprocess
import uuid
from contextlib import ExitStack

import pytest
from processes import Child


class Network(ExitStack):
    """A switch with no link to this machine's own network. Leaving it ends all that ran on it."""

    def __init__(self, folder):
        super().__init__()
        self._folder, self._stem, self.addresses = folder, f"dlsddr-{uuid.uuid4().hex[:8]}", {}

    def __enter__(self):
        if not shutil.which("ip") or os.geteuid():
            pytest.skip("Network namespaces need root, and iproute2.")
        try:
            self._add_namespace("switch")
        except subprocess.CalledProcessError:
            pytest.skip("This machine does not allow network namespaces.")
        self._ip("switch", "link add lan up type bridge")
        return self

    def _add_namespace(self, host):
        subprocess.run(["ip", "netns", "add", name := f"{self._stem}-{host}"], check=True)
        self.callback(subprocess.run, ["ip", "netns", "delete", name], check=True)

    def _ip(self, host, words):
        subprocess.run(["ip", "-n", f"{self._stem}-{host}", *words.split()], check=True)

    def add(self, host):
        """Return the address of the new host."""
        self._add_namespace(host)
        self.addresses[host] = address = f"192.0.2.{len(self.addresses) + 1}"
        self._ip("switch", f"link add to-{host} type veth peer eth0 netns {self._stem}-{host}")
        self._ip("switch", f"link set to-{host} master lan up")
        for words in f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up":
            self._ip(host, words)
        return address

    def cut_off(self, host):
        """Packets are lost from now on, and nobody is told."""
        self._ip("switch", f"link set to-{host} nomaster")

    def start(self, host, command, env):
        own = 'mount -t tmpfs tmpfs "$TMPDIR" && cd "$TMPDIR" && exec "$@"'
        inside = ["ip", "netns", "exec", f"{self._stem}-{host}", "sh", "-c", own, "-", *command]
        return self.enter_context(Child(inside, env | {"TMPDIR": str(self._folder)}))
