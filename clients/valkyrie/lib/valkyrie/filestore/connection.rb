# frozen_string_literal: true

require "json"
require "net/http"
require "openssl"
require_relative "errors"

module Valkyrie
  module Filestore
    # Requests to the server. Each has a connection of its own, so threads and forks may share this.
    class Connection
      # After a large upload the server syncs it, and may read an earlier copy, before it answers.
      TIMEOUT_SECONDS = 600
      NETWORK_ERRORS = [
        IOError, SocketError, SystemCallError, Timeout::Error, Net::HTTPBadResponse, OpenSSL::SSL::SSLError
      ].freeze

      # `url` is where the API lies. `credential` is "user:password" or a token.
      def initialize(url, credential)
        @url = URI(url)
        return unless credential

        @authorization = credential.include?(":") ? "Basic #{[credential].pack("m0")}" : "Bearer #{credential}"
      end

      # Sends a request for a path below the API, and returns the answer's JSON, if it has any.
      def call(method, target, upload = nil)
        request = method.new("#{@url.path.chomp("/")}#{target}")
        upload&.attach_to(request)
        perform(request) { |response| JSON.parse(response.body) if response.class.body_permitted? }
      rescue JSON::ParserError
        raise Error, "#{@url} did not answer as a filestore does. Check REPOSITORY_FILESTORE_HOST."
      end

      # Yields a file's bytes, piece by piece. Only the URL's path is used, so that the
      # credential goes to no other host.
      def download(url, &block)
        perform(Net::HTTP::Get.new(URI(url).path)) { |response| response.read_body(&block) }
      end

      # Keeps the credential out of logs and error pages.
      def inspect
        "#<#{self.class} #{@url}>"
      end

      private

      def perform(request)
        request["Authorization"] = @authorization if @authorization
        request["Accept"] = "application/json"
        request["Accept-Encoding"] = "identity"
        result = nil
        Net::HTTP.start(@url.hostname, @url.port, **options) do |http|
          http.request(request) do |response|
            raise error_for(response) unless response.is_a?(Net::HTTPSuccess)

            result = yield response
          end
        end
        result
      rescue *NETWORK_ERRORS => e
        raise Unavailable, "The request to #{@url} failed: #{e.message}. Check that `filestore serve` runs, and retry."
      end

      def options
        # Net::HTTP's own retry would yield the start of a download twice.
        { use_ssl: @url.scheme == "https", max_retries: 0, open_timeout: 10,
          read_timeout: TIMEOUT_SECONDS, write_timeout: TIMEOUT_SECONDS }
      end

      def error_for(response)
        refusal = refusal_in(response)
        message = "#{@url} answered #{response.code}: #{refusal["message"] || response.message}"
        return Damaged.new(message) if refusal["error"] == "damaged"

        case response.code
        when "401", "403" then Error.new("#{message} Check REPOSITORY_FILESTORE_WRITE_CREDENTIALS.")
        # Some other server's 404 says nothing about the file.
        when "404", "410" then (refusal["error"] ? NotFound : Error).new(message)
        when "502", "503", "504" then Unavailable.new(message)
        else Error.new(message)
        end
      end

      def refusal_in(response)
        refusal = JSON.parse(response.body.to_s)
        refusal.is_a?(Hash) ? refusal : {}
      rescue JSON::ParserError
        {}
      end
    end
  end
end
