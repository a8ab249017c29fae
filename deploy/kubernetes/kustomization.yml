apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: volstream
resources: [settings.yml, feed.yml, reference.yml, snapshot.yml, calibrate.yml, notify.yml, dashboard.yml]
images:
  - name: volstream
    newName: volstream # put your registry before this
    newTag: 0.1.0
