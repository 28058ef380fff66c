ARG BASE_IMAGE=python:3.11-slim

# What holds a pod's namespaces open, in place of Kubernetes' own image.
FROM ${BASE_IMAGE} AS pause
ENTRYPOINT ["sleep", "infinity"]

# The cluster's one machine. Kubernetes' programs are mounted at /opt/kubernetes.
FROM ${BASE_IMAGE} AS machine
RUN apt-get update -qq \
    && apt-get install -y -qq --no-install-recommends \
        containerd containernetworking-plugins iproute2 iptables mount nftables runc >/dev/null
COPY boot.sh /boot.sh
ENV PATH=$PATH:/opt/kubernetes/bin KUBECONFIG=/etc/kubernetes/super-admin.conf
VOLUME /var/lib/containerd /var/lib/kubelet /volumes
ENTRYPOINT ["bash", "/boot.sh"]
