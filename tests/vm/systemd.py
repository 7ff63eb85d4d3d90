"""Turns a guest into a system that systemd boots, set up as the docs show."""

import shlex

from tests.vm.initramfs import CACHE, CHECKOUT
from tests.vm.qemu import PREAMBLE

_MASKED = """
    dbus.service dbus.socket getty.target systemd-logind.service systemd-binfmt.service
    systemd-update-utmp.service systemd-update-utmp-runlevel.service ldconfig.service
    systemd-tmpfiles-setup-dev.service systemd-sysusers.service
    systemd-modules-load.service systemd-sysctl.service systemd-random-seed.service
    modprobe@.service systemd-tmpfiles-clean.timer
"""
_FILES = {
    "/etc/machine-id": "1" * 32,  # without one, systemd would enable every unit
    "/etc/hosts": "127.0.0.1 localhost",
    "/etc/nsswitch.conf": "hosts: files",
    "/etc/systemd/journald.conf": "[Journal]\nForwardToConsole=yes\nReadKMsg=no",
    "/etc/systemd/system.conf": f"""
[Manager]
DefaultEnvironment="PYTHONPATH={CHECKOUT}"
DefaultTimeoutStartSec=600
DefaultDeviceTimeoutSec=600
ShowStatus=no
""",
    "/etc/systemd/system/job.service": """
[Unit]
After=multi-user.target
SuccessAction=poweroff
[Service]
Type=oneshot
ExecStart=/bin/sh -c 'sh -e /etc/job; echo "the job ended with status $$?"'
StandardOutput=tty
[Install]
WantedBy=graphical.target
""",
}


def wrap_in_service(job):
    """Returns a job that boots systemd, runs `job` as a service, and shuts down."""
    services = shlex.quote(str(CACHE / "services"))
    files = _FILES | {"/etc/job": PREAMBLE + job}
    writes = "\n".join(
        f"printf '%s\\n' {shlex.quote(text)} >{path}" for path, text in files.items()
    )
    return f"""
mkdir -p /usr-changes/upper /usr-changes/work
modprobe overlay
mount -t overlay usr /usr \\
    -o lowerdir={services}/usr:/usr,upperdir=/usr-changes/upper,workdir=/usr-changes/work
for path in /usr/lib/*; do [ -L "${{path#/usr}}" ] || ln -s "$path" /lib; done
cp -R {services}/etc {services}/var /
cp /usr/share/nfs-common/conffiles/idmapd.conf /etc
mkdir -p /etc/systemd/system
sed 's/$/ 9p noauto,x-initrd.mount/' /shares >/etc/fstab  # so that they outlast the shutdown
ln -s /run /var/run
printf '%s:x:%s:65534::/:/bin/false\\n' _rpc 101 statd 102 >>/etc/passwd
{writes}
# Most of what the host has installed would only slow the boot.
find /usr/lib/systemd/system-generators /usr/lib/udev/rules.d \\
    -type f ! -name systemd-fstab-generator ! -name 99-systemd.rules -delete
systemctl --root / mask {" ".join(_MASKED.split())}
systemctl --root / enable job.service
python -m tests.vm.guest.system
"""
