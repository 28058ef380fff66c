#!/bin/bash
# Starts a one-node Kubernetes in a container that has its own network, mounts and cgroups.
set -euo pipefail
[ -e /.dockerenv ] || { echo "this runs only in its container; use make kubernetes" >&2; exit 1; }
ip=10.244.0.1
etc=/etc/kubernetes
pki=$etc/pki

start() { "$@" >"/var/log/$1.log" 2>&1 & }

# /proc/sys stays read-only, but for the part that belongs to this network namespace.
mount --bind /proc/sys/net /proc/sys/net
mount -o remount,bind,rw /proc/sys/net
# The kubelet would set these for the whole machine, so it is shown files with the values it wants.
for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
  kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
  file=$(mktemp)
  echo "${setting#*=}" >"$file"
  mount --bind "$file" "/proc/sys/${setting%=*}"
done
# The root of each of these is the container's own cgroup.
for hierarchy in $(findmnt --noheadings --list --types cgroup,cgroup2 --output TARGET); do
  mount -o remount,bind,rw "$hierarchy"
done
mount --make-rshared /
ln -s /dev/null /dev/kmsg

ip link add pods type bridge
ip address add $ip/24 dev pods
ip link set pods up
ip route add default dev pods
mkdir -p /etc/cni/net.d
cat >/etc/cni/net.d/pods.conflist <<END
{"cniVersion": "1.0.0", "name": "pods", "plugins": [{
  "type": "bridge", "bridge": "pods", "isDefaultGateway": true, "hairpinMode": true,
  "ipam": {"type": "host-local", "subnet": "10.244.0.0/24"}}]}
END

cat >/etc/containerd/config.toml <<END
version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "docker.io/library/pause:local"
restrict_oom_score_adj = true
disable_apparmor = true
cni.bin_dir = "/usr/lib/cni"
END
start containerd

cat >/tmp/kubeadm.yaml <<END
apiVersion: kubeadm.k8s.io/v1beta4
kind: InitConfiguration
localAPIEndpoint: {advertiseAddress: $ip}
---
apiVersion: kubeadm.k8s.io/v1beta4
kind: ClusterConfiguration
kubernetesVersion: $(kubeadm version --output short | grep -Eo '^v[0-9.]+')
encryptionAlgorithm: ECDSA-P256
END
kubeadm init phase certs all --config /tmp/kubeadm.yaml
kubeadm init phase kubeconfig all --config /tmp/kubeadm.yaml

start etcd --data-dir /dev/shm/etcd
start kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address $ip \
  --service-cluster-ip-range 10.96.0.0/16 --authorization-mode Node,RBAC \
  --client-ca-file $pki/ca.crt \
  --tls-cert-file $pki/apiserver.crt --tls-private-key-file $pki/apiserver.key \
  --kubelet-client-certificate $pki/apiserver-kubelet-client.crt \
  --kubelet-client-key $pki/apiserver-kubelet-client.key \
  --kubelet-preferred-address-types InternalIP \
  --service-account-issuer https://kubernetes.default.svc \
  --service-account-key-file $pki/sa.pub --service-account-signing-key-file $pki/sa.key
until kubectl get --raw /readyz >/dev/null 2>&1; do sleep 1; done
start kube-controller-manager --kubeconfig "$KUBECONFIG" --leader-elect=false \
  --root-ca-file $pki/ca.crt --service-account-private-key-file $pki/sa.key
start kube-scheduler --kubeconfig "$KUBECONFIG" --leader-elect=false

cat >$etc/kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication: {x509: {clientCAFile: $pki/ca.crt}}
authorization: {mode: AlwaysAllow}
clusterDNS: [$ip]
clusterDomain: cluster.local
resolvConf: ""
protectKernelDefaults: true
oomScoreAdj: 0
failSwapOn: false
failCgroupV1: false
imageGCHighThresholdPercent: 100
evictionHard: {nodefs.available: 0%, imagefs.available: 0%}
END
start kubelet --config $etc/kubelet.yaml --kubeconfig $etc/kubelet.conf --node-ip $ip
# With these zeros it leaves the size of the machine's connection table alone.
start kube-proxy --kubeconfig "$KUBECONFIG" --proxy-mode nftables --cluster-cidr 10.244.0.0/24 \
  --conntrack-max-per-core 0 --conntrack-min 0 --oom-score-adj 0

# Answers are cached for as long as in a cluster made by kubeadm.
cat >$etc/Corefile <<END
.:53 {
  errors
  kubernetes cluster.local {
    kubeconfig $KUBECONFIG $(kubectl config current-context)
    ttl 30
  }
  cache 30
  loadbalance
}
END
start coredns -conf $etc/Corefile

wait -n
tail -n 5 /var/log/{containerd,etcd,kube*,coredns}.log
exit 1
