# frozen_string_literal: true

require "openssl"
require "tempfile"
require_relative "errors"

module Valkyrie
  module Filestore
    # The bytes of one version, as a read-only IO. Nothing is opened or fetched until it is needed.
    #
    # They are read in place if the store is mounted, and otherwise from a checked temporary copy.
    class Content
      # Callers keep a path as a mere string, so a copy must outlive this object for a while.
      COPY_SECONDS = 3600
      @copies = []
      @copies_lock = Mutex.new

      # Saves a temporary file from the garbage collector, and removes those whose time is up.
      def self.keep(copy)
        now = Process.clock_gettime(Process::CLOCK_MONOTONIC)
        @copies_lock.synchronize do
          @copies.shift.last.unlink while @copies.any? && now - @copies.first.first > COPY_SECONDS
          @copies << [now, copy]
        end
      end

      # `entry` is the version as the server describes it. `root` is the mounted store, or nil.
      def initialize(entry, connection, root)
        @entry = entry
        @connection = connection
        @root = root
      end

      def size
        @entry["size"]
      end
      alias length size

      # As IO#read. Raises Damaged, in place of the last bytes, if the checksum is wrong.
      def read(length = nil, buffer = nil)
        data = file.read(length, buffer)
        check(data) if data && @digest
        data
      end

      def rewind
        @file&.rewind
        @digest = new_digest
        0
      end

      def eof?
        file.eof?
      end

      # Closes the file, and removes any temporary copy. It can be read again afterwards.
      def close
        @file&.close
        @copy&.unlink
        @file = @copy = nil
      end

      # Where the bytes lie on this machine. That file must only be read.
      def path
        refuse_if_damaged
        path_in_store || path_of_copy
      end

      def refuse_if_damaged
        raise damaged("was found damaged by an audit") if @entry["damaged"]
      end

      private

      def file
        @file ||= File.open(path, "rb").tap { @digest = new_digest }
      end

      def new_digest
        OpenSSL::Digest.new("SHA256")
      end

      def check(data)
        @digest.update(data)
        return if @file.pos < size

        unless @digest.hexdigest == @entry["sha256"]
          report_damage
          raise damaged("does not match its checksum")
        end
        @digest = nil
      end

      # The server checks what it sends. Once it has met the damage too, `filestore health`
      # says so, and no one is given the path any more.
      def report_damage
        @connection.download(@entry["url"], &:clear)
      rescue Error
        nil
      end

      # A file that is absent or of another size is left to the server, which reports damage.
      def path_in_store
        path = @root && File.join(@root, @entry["path"])
        path if path && File.readable?(path) && File.size(path) == size
      end

      def path_of_copy
        @copy = download unless @copy&.path && File.exist?(@copy.path)
        @copy.path
      end

      def download
        # Tools that make derivatives go by the extension.
        copy = Tempfile.new(["filestore", File.extname(@entry["path"])[0, 20]], binmode: true)
        receive(copy)
        copy.close
        self.class.keep(copy)
        kept = copy
      ensure
        copy&.close! unless kept
      end

      def receive(copy)
        digest = new_digest
        @connection.download(@entry["url"]) do |chunk|
          digest.update(chunk)
          copy.write(chunk)
          chunk.clear # frees it now, and not at the next garbage collection
        end
        if copy.size < size
          raise Unavailable, "The download of #{@entry["path"]} broke off. Retry; if it recurs, run `filestore audit`."
        end
        raise damaged("does not match its checksum") unless digest.hexdigest == @entry["sha256"]
      end

      def damaged(finding)
        Damaged.new("#{@entry["path"]} #{finding}. Run `filestore audit --repair`.")
      end
    end
  end
end
