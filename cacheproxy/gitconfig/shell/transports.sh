# Git cannot tie a helper to a URL, only to a remote's name. So when any remote is on a cached
# host, the helper also gets an origin that is not HTTP, and must connect it as git would have.

other_transport() {
  test -z "$CACHEPROXY_EXPLAIN" || exit 0
  case $url in
  '' | "$name")
    say "this repository has no remote named $name; run cacheproxy doctor"
    listen connect
    ;;
  ssh://* | git+ssh://* | ssh+git://*) over_ssh ;;
  file://*) on_this_machine ;;
  git://*) by_fetching ;;
  *://*) exec git "remote-${url%%:*}" "$@" ;;
  [A-Za-z]:[/\\]*) on_this_machine ;;
  *)
    case ${url%%/*} in *:*) over_ssh ;; esac
    if test -f "$url"; then by_fetching; else on_this_machine; fi
    ;;
  esac
  exit 128
}

# Git is given this in place of a program, and so shows what it would have run that with.
# shellcheck disable=SC2016
showing='printf "@word %s\n" "$GIT_PROTOCOL" "$@" >&2'

over_ssh() {
  listen_for_service
  # shellcheck disable=SC2016
  ssh=${GIT_SSH_COMMAND:-$(git config core.sshCommand || echo '"${GIT_SSH:-ssh}"')}
  # Git tells the kinds of ssh apart by their names, or else by trying -G.
  case $ssh in
  *[Tt]ortoise[Pp]link*) variant=tortoiseplink ;;
  *[Pp][Ll][Ii][Nn][Kk]*) variant=plink ;;
  ssh | 'ssh '* | */ssh | */'ssh '* | *ssh.exe*) variant=ssh ;;
  *) case ${GIT_SSH:-ssh} in *[Pp]link*) variant=plink ;; *) variant=auto ;; esac ;;
  esac
  words=$(GIT_SSH_VARIANT=${GIT_SSH_VARIANT:-$(git config ssh.variant || echo $variant)} \
    GIT_SSH_COMMAND="f() { test \"\$1\" != -G || { $ssh \"\$@\"; exit; }; $showing; }; f" \
    git ls-remote --upload-pack="$service" -- "$url" 2>&1 </dev/null)
  connect "$ssh"
}

on_this_machine() {
  listen_for_service
  words=$(git ls-remote --upload-pack="f() { $showing; }; f" -- "$url" 2>&1 </dev/null)
  connect "$service"
}

listen_for_service() {
  listen connect option
  service=${command#connect }
  for line in $options; do
    case $line in 'option servpath '*) service=${line#option servpath } ;; esac
  done
}

connect() {
  program=$1
  set --
  for line in $words; do
    case $line in '@word '*) set -- "$@" "${line#@word }" ;; esac
  done
  test $# -gt 0 || { printf '%s\n' "$words" >&2; exit 128; }
  # shellcheck disable=SC2046
  unset $(git rev-parse --local-env-vars)
  test "$command" != 'connect git-upload-pack' || export GIT_PROTOCOL="$1"
  shift
  echo
  exec sh -c "$program \"\$@\"" "$program" "$@"
}

# For git:// and bundles, which only git itself can read.
by_fetching() {
  wants='' depth=''
  while read -r command; do
    case $command in
    capabilities) printf 'fetch\noption\n\n' ;;
    'option depth '*) depth=--depth=${command##* } && echo ok ;;
    'option '*) echo unsupported ;;
    list)
      refs=$(git ls-remote -- "$url" </dev/null) || exit 128
      printf '%s\n\n' "$refs" | tr '\t' ' '
      ;;
    'fetch '*) wants=$wants${command##* }$nl ;;
    '')
      test -n "$wants" || exit 0
      printf %s "$wants" |
        git fetch --quiet --no-tags --no-write-fetch-head ${depth:+"$depth"} --stdin -- "$url" >&2 || exit 128
      wants=''
      echo
      ;;
    *) say "cannot do this with $url: $command" && exit 128 ;;
    esac
  done
  exit 0
}
