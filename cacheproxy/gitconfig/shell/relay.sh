# Stands between git and git's own HTTP helper, so that another server can take over.
#
# Descriptors: 3 is git's ear, 4 the user's stderr, and 6 git's voice. A server can be replaced
# between two replies, up to the one with the pack: `_request` is a file with what it was last asked.

can_relay() {
  test -e /dev/fd/0 && command -v dd >/dev/null && command -v tee >/dev/null
}

# Answers git as a helper with the capabilities $@ would, up to its first real command.
listen() {
  _options=''
  while read -r _command; do
    case $_command in
    capabilities) printf '%s\n' "$@" '' ;;
    'option '*)
      _options=$_options$_command$_nl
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
  _request=/dev/null _connected='' _trouble='' _doubt=''
  test "$_command" = 'stateless-connect git-upload-pack' || return
  _request=$_folder/request-$$
  trap 'test ! -e "$_request" && test ! -e "$_request.go" || rm -f "$_request" "$_request.go"' EXIT
  trap 'exit 130' HUP INT TERM
}

# Runs the command $@, and tells it all that git has said and goes on to say.
feed() {
  {
    {
      if test -n "$_connected"; then
        # The helper would lose a request that came with its commands.
        while test ! -e "$_request.go"; do sleep 0.05; done
        cat "$_request"
      fi
      # GNU's tee writes to its output first, so the file has all that any server has seen.
      exec tee /dev/fd/5 5>&1 >>"$_request"
    } <&6 &
    # What a script starts in the background ignores the keyboard's signals.
    trap 'kill $!' INT QUIT
    printf '%s\n' $! "$_options$_command"
    exec >&-
    wait
  } 2>/dev/null 3>&- 4>&- 7>&- | {
    read -r _feeder
    ("$@")
    echo "@status $?" >&7
    test ! -s "$_request" || await_request "$_feeder"
    kill "$_feeder" 2>/dev/null
  }
}

# A server may fail while git is still sending. Another will need all that process $1 copies.
await_request() {
  exec 8<&0
  cat <&8 >/dev/null 2>&1 3>&- 4>&- 7>&- &
  _count=0
  while test $((_count += 1)) -le 200 && test -s "$_request" && kill -0 "$1"; do
    test "$(tail -c 5 "$_request")" != "${_nl}0000" || return
    sleep 0.05
  done >/dev/null 2>&1
}

# Git has had its answers to the options already.
skip_replies() {
  for _ in $_options; do read -r _; done
}

# The helper writes a server's capabilities in one piece, and then waits for a request.
pass_capabilities() {
  if test -n "$_connected"; then
    dd bs=65536 count=1 >/dev/null 2>&1
    true >"$_request.go"
  else
    echo >&3
    dd bs=65536 count=1 >&3 2>/dev/null
  fi
}

# Reads a cache's side of the conversation. Prints @retry if another server can take over.
relay() {
  read -r _helper
  watch "$_helper" 3>&- 4>&- 6<&- 2>/dev/null &
  skip_replies
  read -r _reply || _reply=none
  kill $! 2>/dev/null
  if test -n "$_reply"; then
    kill "$_helper" 2>/dev/null
    echo @retry
  else
    pass_capabilities
    echo @connected
    pass_replies
  fi
  wait
}

pass_replies() {
  while read_length; do
    # The helper ends every reply with 0002, even one that never came.
    case $_length in '' | 0002) test ! -s "$_request" || echo @retry; return ;; esac
    read -r _line <"$_request"
    printf %s "$_length" >&3
    case $_length$_line in
    ????????command=ls-refs*) pass_refs ;;
    0014????command=fetch*) pass_acknowledgments ;;
    *) false ;;
    esac || break
  done
  rm -f "$_request" &
  cat >&3
}

read_length() {
  _length=$(dd bs=1 count=4 2>/dev/null)
}

# Refs are text, so the shell can look for their end. Fails if they are too many for that.
pass_refs() {
  _end=$_length _count=0
  while test $((_count += 1)) -le 16; do
    _piece=$(dd bs=65536 count=1 2>/dev/null; echo .)
    _end=${_end##*"$_nl"}${_piece%.}
    case $_nl$_end in *"$_nl"00000002) end_reply "${_piece%.}"; return ;; esac
    printf %s "${_piece%.}" >&3
  done
  return 1
}

# Fails if a pack may follow them, or if they are too many to read one by one.
pass_acknowledgments() {
  _count=0
  while test $((_count += 1)) -le 32 && read -r _line; do
    printf '%s\n' "$_line" >&3
    case $_line in acknowledgments | NAK | 'ACK '*) read_length ;; *) break ;; esac
    printf %s "$_length" >&3
    case $_length in
    0000) read_length && end_reply "$_length"; return ;;
    '' | 0001 | 0002) break ;;
    esac
  done
  return 1
}

# Git sends its next request as soon as it has these last bytes.
end_reply() {
  true >"$_request"
  printf %s "$1" >&3
}

# Leaves the rest of the conversation to git's helper for the URL $1, with the other arguments.
go_direct() {
  test -n "$_doubt" || tell 'the origin'
  _status=$({ test -n "$_connected" || _request=/dev/null; feed exec_helper "$@" 4>&- | pass_all; } 7>&1)
  test "$_status" != '@status 0' || confirm_doubts
  tell 'the origin'
  exit "${_status##* }"
}

pass_all() {
  read -r _helper
  skip_replies
  if test -n "$_connected"; then
    if ! read -r _reply || test -n "$_reply"; then
      say 'the origin cannot take over this fetch; the next command will go straight there'
      kill -PIPE "$_helper" 2>/dev/null
      return
    fi
    pass_capabilities
  fi
  exec cat >&3
}
