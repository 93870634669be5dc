# Stands between git and git's own HTTP helper, so that another server can take over.
#
# Descriptors: 3 is git's ear, 4 the user's stderr, and 6 git's voice. A server can be replaced
# until the first byte of its reply to a fetch: `request` is a file with what it was last asked.

# Answers git as a helper with the capabilities $@ would, up to its first real command.
listen() {
  options=''
  while read -r command; do
    case $command in
    capabilities) printf '%s\n' "$@" '' ;;
    'option '*)
      options=$options$command$nl
      echo ok
      ;;
    '') exit 0 ;;
    *) return ;;
    esac
  done
  exit 0
}

# Fails unless git wants to fetch in protocol version 2, where each request stands alone.
listen_as_http() {
  listen stateless-connect fetch option push check-connectivity object-format
  exec 3>&1 4>&2 6<&0
  request=/dev/null connected='' trouble=''
  test "$command" = 'stateless-connect git-upload-pack' || return
  request=$folder/request-$$
  trap 'test ! -e "$request" && test ! -e "$request.go" || rm -f "$request" "$request.go"' EXIT
  trap 'exit 130' HUP INT TERM
}

# Runs the command $@, and tells it all that git has said and goes on to say.
feed() {
  {
    {
      if test -n "$connected"; then
        # The helper would lose a request that came with its commands.
        while test ! -e "$request.go"; do sleep 0.05; done
        cat "$request"
      fi
      # To the file first, so that no server has seen more than it holds.
      exec tee /dev/fd/5 5>&1 >>"$request"
    } <&6 &
    printf '%s\n' $! "$options$command"
    exec >&-
    wait
  } 2>/dev/null 3>&- 4>&- 7>&- | {
    read -r feeder
    ("$@")
    echo "@status $?" >&7
    kill "$feeder" 2>/dev/null
  }
}

# Git has had its answers to the options already.
skip_replies() {
  for _ in $options; do read -r _; done
}

# The helper writes a server's capabilities in one piece, and then waits for a request.
pass_capabilities() {
  if test -n "$connected"; then
    dd bs=65536 count=1 >/dev/null 2>&1
    true >"$request.go"
  else
    echo >&3
    dd bs=65536 count=1 >&3 2>/dev/null
  fi
}

# Reads a cache's side of the conversation. Prints @retry if another server can take over.
relay() {
  read -r helper
  watch "$helper" 3>&- 4>&- 6<&- 2>/dev/null &
  skip_replies
  read -r reply || reply=none
  kill $! 2>/dev/null
  if test -n "$reply"; then
    kill "$helper" 2>/dev/null
    echo @retry
  else
    pass_capabilities
    echo @connected
    pass_replies
  fi
  wait
}

pass_replies() {
  while start=$(dd bs=1 count=4 2>/dev/null); do
    # The helper ends every reply with 0002, even one that never came.
    case $start in '' | 0002) test ! -s "$request" || echo @retry; return ;; esac
    read -r line <"$request"
    printf %s "$start" >&3
    case $line in ????command=ls-refs*) pass_refs || return ;; *) break ;; esac
  done
  rm -f "$request" &
  cat >&3
}

# Refs are text, so the shell can look for their end.
pass_refs() {
  end=$start
  while piece=$(dd bs=65536 count=1 2>/dev/null; echo .); test "$piece" != .; do
    end=${end##*"$nl"}${piece%.}
    case $nl$end in *"$nl"00000002)
      # Ahead of the last bytes, upon which git sends its next request.
      true >"$request"
      printf %s "${piece%.}" >&3
      return
      ;;
    esac
    printf %s "${piece%.}" >&3
  done
  return 1
}

# Leaves the rest of the conversation to git's helper for the URL $1, with the other arguments.
go_direct() {
  tell 'the origin'
  status=$({ feed exec_helper "$@" 4>&- | pass_all; } 7>&1)
  exit "${status##* }"
}

pass_all() {
  read -r helper
  skip_replies
  if test -n "$connected"; then
    if ! read -r reply || test -n "$reply"; then
      kill "$helper" 2>/dev/null
      return
    fi
    pass_capabilities
  fi
  exec cat >&3
}
