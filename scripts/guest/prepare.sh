# Sourced by scripts/numa-guest. Unpacks Debian's kernels and NFS server into $work. Neither is installed.

# unpack FOLDER PACKAGE...
unpack() {
  local folder=$work/$1 && shift
  [ ! -d "$folder" ] || return 0
  echo "unpacking $* for the guest" >&2
  rm -rf "$work/draft" && mkdir "$work/draft"
  (
    cd "$work/draft"
    apt-get download -qq "$@" 2>/dev/null || { install_packages cpio && apt-get download -qq "$@"; }
    for package in *.deb; do dpkg-deb -x "$package" . && rm "$package"; done
  )
  mv "$work/draft" "$folder"
}

# unpack_kernel NAME: `6.12`, or `usual` for the distribution's own, which is 6.1 on Debian 12.
unpack_kernel() {
  local family=linux-image-$1-amd64 package
  apt-cache show "$family" &>/dev/null || family=linux-image-amd64
  package=$(apt-cache depends "$family" | awk '/Depends/ && !found++ {print $2}')
  [ -d "$work/$package" ] || {
    unpack "$package" "$package"
    [ -e "$work/$package/lib" ] || ln -s usr/lib "$work/$package/lib"
    /sbin/depmod -b "$work/$package" "${package#linux-image-}"
  }
  kernel=$work/$package
}

unpack_nfs_server() {
  unpack nfs-server nfs-kernel-server nfs-common libnfsidmap1 libwrap0
}

# make_initramfs NAME MODULE...: the file NAME.initramfs, with $work/NAME.job and these modules of $kernel.
make_initramfs() {
  local name=$1 root=$work/$1.root number=10 module && shift
  rm -rf "$root" && mkdir -p "$root"/{bin,dev,modules}
  cp "$(command -v busybox)" "$root/bin/" && cp "$project/scripts/guest/init" "$root/" && cp "$work/$name.job" "$root/job"
  # The modules are numbered so that each comes after those that it needs.
  for module in $(/sbin/modprobe -d "$kernel" -S "${kernel##*linux-image-}" -C /dev/null --show-depends -a "$@" |
    awk '$1 == "insmod" && !seen[$2]++ {print $2}'); do
    xzcat -f "$module" >"$root/modules/$number.ko" && number=$((number + 1))
  done
  (cd "$root" && find . | cpio --quiet -o -H newc) >"$work/$name.initramfs"
  rm -r "$root"
}

# The tables of the boot `table-limits`: 60 MB in 24 parts, with rows so long that even a guest reads them
# quickly, and a table with a row for each value of their column `few`.
make_tables() (
  rm -rf "$work/tables" && mkdir -p "$work/tables/large" && cd "$work/tables"
  to_parquet() { "$work/bin/ljcoord" run auto --r - --on "$1" --how semi --infer-types --compression none --output "$2" >/dev/null; }
  { echo few && seq 0 99; } | to_parquet few small.parquet
  for part in $(seq 0 23); do
    { echo id,few,name,text && seq $((part * 2500)) $((part * 2500 + 2499)) | awk '{printf "%d,%d,n%d,x%01000d\n", $1, $1 % 100, $1, $1}'; } |
      to_parquet id "large/$part.parquet"
  done
)
