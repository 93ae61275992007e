"""Real Redis deployments on loopback, each with a primary that can fail over to its replica."""

import contextlib
import signal
import subprocess
from typing import NamedTuple
from urllib.parse import quote, urlencode

import redis
import trustme

from edged.cache.redis.embedded import server_binary
from tests.support import free_port, wait_until
from tests.support.servers import PATIENCE

PASSWORD = "s3cret/@#?pass"
SENTINEL_PASSWORD = "watch+w0rd"
_DOWN_AFTER_MILLISECONDS = 1500
# A Sentinel that was starved of CPU does nothing for the next 30 s.
_FAILOVER_PATIENCE = 3 * PATIENCE


class Certificates(NamedTuple):
    authority: str
    server: str

    @classmethod
    def make(cls, directory, name="127.0.0.1"):
        directory.mkdir(parents=True, exist_ok=True)
        files, authority = cls(str(directory / "ca.pem"), str(directory / "server.pem")), trustme.CA()
        authority.cert_pem.write_to_path(files.authority)
        authority.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(files.server)
        return files


class Server:
    """The bundled server is built without TLS, so with `tls` this runs the system's."""

    def __init__(self, directory, settings, tls, password=PASSWORD, flags=()):
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        self._directory = directory / str(self.port)
        self._directory.mkdir(parents=True)
        lines = ["bind 127.0.0.1", f'requirepass "{password}"', *settings]
        if tls:
            lines += ["port 0", f"tls-port {self.port}", f"tls-ca-cert-file {tls.authority}"]
            lines += [f"tls-cert-file {tls.server}", f"tls-key-file {tls.server}", "tls-auth-clients no"]
            lines += ["tls-replication yes", "tls-cluster yes"]
        else:
            lines += [f"port {self.port}"]
        (self._directory / "server.conf").write_text("\n".join(lines))
        command = ["redis-server" if tls else server_binary(), self._directory / "server.conf", *flags]
        with (self._directory / "log").open("wb") as log:
            self.process = subprocess.Popen(command, cwd=self._directory, stdout=log)
        secure = {"ssl": True, "ssl_ca_certs": tls.authority, "ssl_check_hostname": False} if tls else {}
        self.client = redis.Redis(
            "127.0.0.1", self.port, password=password, protocol=2, socket_timeout=PATIENCE, **secure
        )
        self.run = self.client.execute_command

    def answers(self):
        assert self.process.poll() is None, (self._directory / "log").read_text()
        with contextlib.suppress(redis.ConnectionError):
            return self.client.ping()

    def replication(self):
        return self.client.info("replication")

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.client.close()


class Deployment:
    """`primary` is the one that will fail, and `others` hold the rest of the keys."""

    def __init__(self, directory, tls=None):
        self.others, self._servers = [], []
        self._directory, self._tls = directory, tls

    def close(self):
        for server in self._servers:
            server.kill()

    def key_names(self):
        return {key for server in [self.primary, *self.others] for key in server.client.scan_iter("edged:*")}

    def replicated(self):
        def caught_up():
            replica, offset = self.replica.replication(), self.primary.replication()["master_repl_offset"]
            return replica.get("master_link_status") == "up" and replica["slave_repl_offset"] >= offset

        wait_until(caught_up, "the replica to catch up")

    def cut_replication(self):
        """The replica keeps what it has, and misses all that follows."""
        self.replicated()
        self.replica.client.config_set("masterauth", "wrong")
        self.replica.run("CLIENT KILL TYPE master")

    def await_promotion(self):
        wait_until(self._promoted, "the failover", _FAILOVER_PATIENCE)
        self.primary, self.replica = self.replica, None

    def _promoted(self):
        return self.replica.replication()["role"] == "master"

    def _start(self, *settings, **options):
        self._servers.append(server := Server(self._directory, settings, self._tls, **options))
        wait_until(server.answers, "Redis to start")
        return server

    def _start_store(self, *settings):
        return self._start('save ""', "repl-diskless-sync-delay 0", f'masterauth "{PASSWORD}"', *settings)

    def _url(self, suffix, place, **options):
        options |= {"ssl_ca_certs": self._tls.authority} if self._tls else {}
        scheme = "rediss" if self._tls else "redis"
        return f"{scheme}{suffix}://:{quote(PASSWORD, safe='')}@{place}?{urlencode(options, safe='+')}"


class Cluster(Deployment):
    """Three primaries. The URL lists a dead address, and then only the primary that will fail."""

    def start(self):
        buses = [free_port() for _ in range(4)]
        settings = ["cluster-enabled yes", f"cluster-node-timeout {_DOWN_AFTER_MILLISECONDS}"]
        settings += ["cluster-replica-validity-factor 0"]
        members = [self._start_store(*settings, f"cluster-port {bus}") for bus in buses]
        self.primary, *self.others, self.replica = members
        for number, member in enumerate(members):
            member.run("CLUSTER SET-CONFIG-EPOCH", number + 1)
        for member, slots in zip(members, ((0, 8191), (8192, 12287), (12288, 16383)), strict=False):
            member.run("CLUSTER ADDSLOTSRANGE", *slots)
        for number, member in enumerate(members):
            for other, bus in zip(members[:number], buses, strict=False):
                member.run("CLUSTER MEET", "127.0.0.1", other.port, bus)
        wait_until(lambda: all(map(self._whole, members)), "the cluster to form")
        self.replica.run("CLUSTER REPLICATE", self.primary.run("CLUSTER MYID"))
        self.replicated()
        wait_until(lambda: all(map(self._knows_replica, members)), "the replica to be known")
        self.url = self._url("", f"127.0.0.1:{free_port()},{self.primary.address}")

    def hand_over(self):
        self.replica.run("CLUSTER FAILOVER")

    def add_primary(self):
        """It has no slots yet."""
        bus = free_port()
        new = self._start_store("cluster-enabled yes", f"cluster-port {bus}")
        members = [self.primary, *self.others, self.replica]
        for member in members:
            member.run("CLUSTER MEET", "127.0.0.1", new.port, bus)

        def known(member):
            return "handshake" not in member.run("CLUSTER NODES").get(new.address, {}).get(
                "flags", "handshake"
            )

        wait_until(lambda: self._whole(new) and all(map(known, members)), "the new member to be known")
        self.others.append(new)
        return new

    def move_slot(self, slot, source, target, meanwhile):
        """As `redis-cli --cluster reshard` does. `meanwhile` is called after each key."""
        source_id, target_id = source.run("CLUSTER MYID"), target.run("CLUSTER MYID")
        target.run("CLUSTER SETSLOT", slot, "IMPORTING", source_id)
        source.run("CLUSTER SETSLOT", slot, "MIGRATING", target_id)
        while keys := source.run("CLUSTER GETKEYSINSLOT", slot, 1):
            source.client.migrate("127.0.0.1", target.port, keys, 0, 30_000, auth=PASSWORD)
            meanwhile()
        target.run("CLUSTER SETSLOT", slot, "NODE", target_id)
        try:
            source.run("CLUSTER SETSLOT", slot, "NODE", target_id)
        except redis.ResponseError as error:
            # A member that has heard of losing its last slot is a replica already.
            if "only with masters" not in str(error):
                raise

    def _whole(self, member):
        return member.run("CLUSTER INFO")["cluster_state"] == "ok"

    def _knows_replica(self, member):
        return "slave" in member.run("CLUSTER NODES").get(self.replica.address, {}).get("flags", "")

    def _promoted(self):
        def agrees(member):
            return self._whole(member) and member.run("CLUSTER NODES")[self.replica.address]["slots"]

        return super()._promoted() and all(map(agrees, [self.replica, *self.others]))


class Sentinel(Deployment):
    """The URL lists a dead address before the Sentinel's."""

    def start(self):
        self.primary = self._start_store()
        self.replica = self._start_store(f"replicaof 127.0.0.1 {self.primary.port}")
        self.replicated()
        self.sentinel = self._start(
            f"sentinel monitor cache 127.0.0.1 {self.primary.port} 1",
            f'sentinel auth-pass cache "{PASSWORD}"',
            f"sentinel down-after-milliseconds cache {_DOWN_AFTER_MILLISECONDS}",
            "sentinel failover-timeout cache 5000",
            password=SENTINEL_PASSWORD,
            flags=["--sentinel"],
        )

        def knows_replica():
            replicas = self.sentinel.run("SENTINEL SLAVES", "cache")
            return any(replica["master-link-status"] == "ok" for replica in replicas)

        wait_until(knows_replica, "Sentinel to find the replica")
        place = f"127.0.0.1:{free_port()},{self.sentinel.address}/cache"
        self.url = self._url("+sentinel", place, sentinel_password=SENTINEL_PASSWORD)

    def hand_over(self):
        self.sentinel.run("SENTINEL", "FAILOVER", "cache")

    def _promoted(self):
        named = self.sentinel.run("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "cache")
        return super()._promoted() and int(named[1]) == self.replica.port
