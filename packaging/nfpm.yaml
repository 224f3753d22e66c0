# The Debian package. scripts/deb.sh fills dist/deb with its files, and sets the variables.
name: waterfill
version: ${VERSION}
version_schema: none
arch: ${ARCH}
platform: linux
section: net
priority: optional
maintainer: ${MAINTAINER}
homepage: https://github.com/waterfill/waterfill
description: |-
  path selector for Tor that favours small relay operators
  Waterfill gives an unmodified tor entry guards that are less likely to
  belong to the largest relay operators, and keeps them renewed. Run
  "waterfill protect" as root to begin.
  .
  It also has a SOCKS proxy, and tools that compare ways to select paths.
depends: [tor]
recommends: [tor-geoipdb]
umask: 0o022
contents:
  - { src: dist/deb/usr, dst: /usr, type: tree }
  - { src: dist/deb/lib, dst: /lib, type: tree }
  - { src: packaging/torrc, dst: /etc/waterfill/torrc, type: config|noreplace }
scripts:
  postinstall: packaging/postinst
  preremove: packaging/prerm
  postremove: packaging/postrm
